"""The result types. All share the shape of `base.Result`."""
