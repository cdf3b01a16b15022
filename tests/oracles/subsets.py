"""What a search should find, from an oracle's evidence of every subset, under the default model prior."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import comb, logsumexp, softmax


class Posterior(NamedTuple):
    """The subsets are counted in binary, with the first term as the highest bit."""

    subsets: np.ndarray
    log_evidence: np.ndarray
    inclusion: np.ndarray
    log_odds: np.ndarray
    log_matched: np.ndarray

    def of_formula(self, formula):
        """The log evidence of a model whose terms are named x0, x1 and so on."""
        terms = self.subsets.shape[1]
        held = [int(name[1:]) for name in formula.split()[2::2] if name != "1"]
        return self.log_evidence[sum(2 ** (terms - 1 - term) for term in held)]


def posterior_over_subsets(log_evidence_of, terms):
    """`log_evidence_of` takes a row of booleans, one for each term."""
    subsets = np.array(list(product([False, True], repeat=terms)))
    log_evidence = np.array([log_evidence_of(held) for held in subsets])
    log_prior = -np.log(comb(terms, subsets.sum(axis=1)))
    log_weights, log_odds, log_matched = log_evidence + log_prior, [], []
    for held in subsets.T:
        log_odds.append(logsumexp(log_weights[held]) - logsumexp(log_weights[~held]))
        # The subsets with a term and those without it are in the same order.
        pair = np.logaddexp(log_prior[held], log_prior[~held])
        log_matched.append(logsumexp(pair + log_evidence[held]) - logsumexp(pair + log_evidence[~held]))
    return Posterior(subsets, log_evidence, softmax(log_weights) @ subsets, np.array(log_odds), np.array(log_matched))
