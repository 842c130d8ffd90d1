"""From the `scenario` and `channels` config groups, which both commands share, to a `Problem`.

`scenario` checks the first group and makes a `Scenario`. `channel_file` reads the file that the second group names,
with the fields that `file_fields` takes from it, and `plausibility` reports on the result. `generator` draws
channels from a function that the group names instead, which `import_path` finds.
"""
