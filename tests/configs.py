"""The commands' configs, as Hydra composes them."""

from hydra import compose, initialize_config_dir

from unfolded_isac.resources import CONF


def composed(name, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(name, list(overrides))
