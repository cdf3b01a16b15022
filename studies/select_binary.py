"""What predicted a vote in the 1996 US election, and does the link function matter?"""

import chibhs

data = chibhs.example("election")

found = chibhs.search("vote ~ .", data, likelihood="logistic", top=5, seed=1)
print(found)

links = chibhs.compare(found.median_model, data, likelihoods=["logistic", "probit"], seed=1)
print(links)
print("The better link leads by a Bayes factor of", repr(links.bayes_factor(0, 1)))
