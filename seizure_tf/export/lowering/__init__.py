"""From Keras layers to TFLite operators."""
