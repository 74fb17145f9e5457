"""Models of a response and several predictors, and the weighted nodes that stand for their laws."""
