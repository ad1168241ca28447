"""`blend`: a weighted sum of several models' Cholesky factors.

"`blend`" in docs/methods.md gives the idea and the formula. A fit takes these steps:

1. `wild_cells` replaces cells such as typing errors by predictions.
2. `ensemble` fits the members of `member_lists`, each to one of the `views` of the sample, on the
   folds that `schedule` picks.
3. `weights` finds the weights of greatest held-out likelihood, by Newton's method. A member with
   under 1% of the weight is dropped, and the others are fitted again to all the rows.
4. If the sum is unstable (`weights.is_stable`), the member with the largest weight is dropped,
   unless it also has the best score; then the next largest is. The rest are weighed again.
5. The diagonal is raised to the floors of core/floors.py.
6. `lift` adds the variance that is lacking along the large directions, and the wild cells'
   variances are added to their own variables.

`knowledge` adds members for a `prior`, `coordinates` or `exposures`. `widths` says what changes
above 2,500 variables.
"""

from widecov.core.estimators.blend.method import Blend

__all__ = ["Blend"]
