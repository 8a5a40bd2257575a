"""The metadata that varflow's calls carry."""

AUTHORIZATION = "authorization"
JOB_ID = "varflow-job-id"
"""From the optimizer, for the evaluator's log."""
SERVED_BY = "varflow-served-by"
"""In every answer's trailers: a random name of the serving process, and its CPU time in seconds."""
HURRIED = "varflow-hurried"
"""On the calls of a short or urgent job, which an evaluator solves before others."""
