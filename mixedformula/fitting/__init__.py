"""From a call to its estimates: the checks, the design, the criterion and the optimum."""
