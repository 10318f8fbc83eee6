"""Tables, figures and pages, made from runs.

- `rows` has a row per score. `scaling` groups a study's rows, and `standings` a suite's.
- `bench_report`, `suite_report` and `study_report` choose what is shown, and `notes` qualify it.
- `figures` and `suite_figures` plot, with the help of `gap_axes` and `drawing`.
- `document` writes Markdown and HTML.
"""
