"""Inference methods, one a file: an event in, a table out.

A method's module has ``check(event)``, which raises `UnsupportedError` with the reason if it cannot
serve, and ``infer(event, request)``, which returns a `Result`. A pivot's module also has
``log_odds(event, index, parameters, request)``.
"""
