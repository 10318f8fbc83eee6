"""Tables, figures and pages, made from runs.

Each score is one of the `rows`, which a study groups into `ladders` and a suite into `standings`.
`bench_report`, `suite_report` and `study_report` say what is shown, with its `notes`. `figures` and
`suite_figures` plot it on `gap_axes`, in the style of `drawing`, and `document` writes it as
Markdown or HTML.
"""
