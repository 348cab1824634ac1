"""The conformal layer: weights, quantiles and regions, as tensors on one device."""
