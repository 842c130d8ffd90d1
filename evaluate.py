"""Compare the methods, or run a study: `python evaluate.py [study=paper] [key=value ...]`."""

from unfolded_isac.cli import evaluate

if __name__ == "__main__":
    evaluate()
