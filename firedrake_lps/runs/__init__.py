"""The run loop: recording, stop requests, progress and pictures."""
