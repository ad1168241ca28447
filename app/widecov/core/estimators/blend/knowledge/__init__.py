"""How `blend` uses a caller's `prior`, `coordinates` and `exposures`.

Each becomes a `Target`: a model of the correlations, with each variable's closest relatives. The
same few members then work from any target, and the folds weigh them beside the others. `guidance`
has the steps in their order. See "What the caller knows" in docs/methods.md.

A target has a correlation matrix R, expected variances, and for each variable the 20 earlier ones
that are most like it, its relatives.

- `prior`: R is its correlations, with 0.001 added to the diagonal. The variances are its own, or
  equal ones if those predict the samples' much better. The relatives are the most correlated.
- `coordinates`: R is the mixture in `matern`, fitted to up to 24 patches of about 24 neighbours.
  The variances are equal, and the relatives are the nearest.
- `exposures`: R is that of the rows' projection onto a constant, the loadings and up to 64 of the
  largest groups, of four or more. Smaller groups share one mean correlation. The variances are each
  group's mean, and the relatives are those of a variable's groups with the closest loadings.

The two kinds of member are in `members`. A prior adds five members, coordinates four and exposures
two. Above 400 variables for coordinates, and 2,500 for a prior, R is replaced by its regressions on
the relatives, which is Vecchia's approximation. Coordinates whose nugget is under 0.1 mark a smooth
field. They then take the place of the clusters, and `large_scales` corrects the estimate before the
lift, unless there are over 2,500 variables or some seldom move.
"""
