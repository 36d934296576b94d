"""Tables, figures and pages. The figures are public as `msengine.plots`."""
