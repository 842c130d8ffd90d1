"""Train a network: `python train.py [key=value ...]`. See docs/guide/training.md."""

from unfolded_isac.cli import train

if __name__ == "__main__":
    train()
