"""Are visits to a doctor Poisson or negative binomial, and what drives them?"""

import chibhs

data = chibhs.example("doctor_visits")

spread = chibhs.compare("visits ~ .", data, likelihoods=["poisson", "negbin"], seed=1)
print(spread)

found = chibhs.search("visits ~ .", data, likelihood=spread.to_frame().loc[0, "likelihood"], top=5, seed=1)
print(found)
print(found.coefficients)
