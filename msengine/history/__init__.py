"""From a table to an event history. Layout authors import from `msengine.plugin`."""
