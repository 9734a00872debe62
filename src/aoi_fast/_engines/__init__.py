"""One engine for each method. `Solution` talks to them through `protocol.Engine`."""
