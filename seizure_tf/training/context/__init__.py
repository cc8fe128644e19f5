"""Training `context-cnn`, the streaming detector."""
