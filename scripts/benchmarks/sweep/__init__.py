"""The default fit on problems drawn at random, so that no choice of cases can be tuned to.

Gaps in log-likelihood are a cell, that is a row and column, so that shapes can be compared.
"""
