"""From a graph to native code: `schedule`, `allocation`, `module` and then `native`."""
