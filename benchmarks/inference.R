# Prints the seconds that lme4 takes for sleepstudy's profile intervals and for 1,000 refits.
suppressMessages(library(lme4))
options(warn = -1)
fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)
profile <- median(replicate(3, system.time(confint(fit, quiet = TRUE))[[3]]))
boot <- median(replicate(3, system.time(suppressMessages(bootMer(fit, fixef, 1000)))[[3]]))
cat(profile, boot)
