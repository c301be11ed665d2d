"""From a graph to native code: `schedule`, `allocation`, `function` and then `native`."""
