"""One module for each study. Its `run(bench, **options)` takes the keys of conf/study/<name>.yaml."""
