"""The fit classes, and the tables and plots that their methods return.

`fit.py` assembles `MerMod` from the mixins in `methods/`. A method checks its arguments and calls
a function of one of the other modules here. That function takes the fit's estimates, or the fit
itself if it must fit the model again, which it does through `refits.py`.
"""
