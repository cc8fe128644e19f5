"""What a microcontroller needs to run an exported model."""
