"""Calls the objective: `lago_minimize` and its loop. It may use `_ask_tell` and below."""
