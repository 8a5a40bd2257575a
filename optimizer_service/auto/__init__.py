"""The default method. Models propose settings, and the evaluator judges every one."""
