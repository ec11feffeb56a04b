"""What TensorBoard shows of a model. It knows no engine."""
