"""The `Optimizer`, which checks what comes in. It may use `_checkpoint` and below."""
