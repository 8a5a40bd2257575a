"""The default method. An NLP proposes settings, and the evaluator checks every one."""
