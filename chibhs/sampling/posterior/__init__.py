"""Posterior draws, their diagnostics and summaries, and predictions from them."""
