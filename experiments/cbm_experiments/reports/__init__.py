"""Tables, figures and pages, made from runs.

Each score is one of the `rows`, which a study groups into `ladders`. `bench_report` and
`study_report` say what is shown, `figures` plot it in the style of `drawing`, and `document` writes
it as Markdown or HTML.
"""
