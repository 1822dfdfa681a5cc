"""The Neural Girsanov Operator."""
