"""What `train` needs round Lightning: modules, data, callbacks, processes and silence."""
