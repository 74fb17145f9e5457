"""The spline of an edge: a copula of any two columns, whose density is a spline in both.

The spline of a pair models the levels of an ordinal x. An edge may join two continuous columns or two
discrete ones, and beyond the first tree each row has intervals of its own. `basis` has the splines
along one side, `copula` the class, and `estimation` its penalised fit.
"""
