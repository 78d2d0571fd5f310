"""Networks and features: values, derivatives in space, and tangents by the parameters."""
