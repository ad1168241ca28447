"""How `blend` uses a caller's `prior`, `coordinates` and `exposures`.

Each becomes a `Target`: a model of the correlations, with each variable's closest relatives. The
same few members then work from any target, and the folds weigh them beside the others. `guidance`
has the steps in their order. See "What the caller knows" in docs/methods.md.
"""
