"""The optimum of a model: choosing a form, closing the bracket, and what comes of it."""
