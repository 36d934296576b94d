"""Every question of a fit, checked against counts in paths simulated from a known process.

`cases` has the factors and covers their pairs, `process` simulates, `visits` coarsens its data,
`counts` gives true values with their sampling errors, `questions` puts them beside a fit's answers,
and `verdicts` judges. The first four use nothing of msengine.

A new factor is a field of `Case`, a line in `FACTORS`, and its effect in `observe` or `model_spec`.
A new question is a function in `questions.ABOUT_SUBJECTS` or `questions.ABOUT_THE_FIT`.
"""
