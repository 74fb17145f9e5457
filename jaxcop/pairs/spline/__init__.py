"""The spline copula of an ordinal X and a continuous Y.

Such a pair shows only P(X = j | V = v), so that is what is modelled: a softmax over the levels j of
*logits*, each a natural cubic spline in the normal score of v. `basis` has the splines and their
penalties, and a few whole patterns. `binning` reduces a sample to a table of fixed size.
`newton` maximises its likelihood and chooses the smoothness, and `curves` evaluates the result.
`copula` is the class, and `estimation` joins all these.
"""
