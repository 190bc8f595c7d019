"""The subproblem: the best step by the models, in a ball and a box, and under limits."""
