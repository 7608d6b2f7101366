"""The run loop and its folder: checkpoints, history, fields, stop requests and plots."""
