"""Which measurements predict the progress of diabetes, and are the errors heavy-tailed?"""

import chibhs

data = chibhs.example("diabetes")

# A g-prior is exact, so every subset takes a moment.
found = chibhs.search("y ~ .", data, prior="hyper_g", seed=1)
print(found)

# Then set the chosen terms against all of them, under other priors and likelihoods.
table = chibhs.compare(
    [found.median_model, "y ~ ."], data, priors=["horseshoe", "ridge"], likelihoods=["gaussian", "student_t"], seed=1
)
print(table)
print(found.predict(data.head(3)))
