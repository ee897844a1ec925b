"""A trained model or a function, called on a batch of observations."""

import inspect
import warnings
from typing import Any

from gymnasium import spaces

from qenv.envs.masked import keys_of
from qenv.support.errors import InputError, ResultWarning, shown


class Predictor:
    def __init__(self, source: Any, normalize: Any) -> None:
        self.source = source
        self.name: str = getattr(source, "__name__", type(source).__name__)
        self.deterministic = getattr(source, "deterministic", True) is not False
        self.action_space = getattr(source, "action_space", None)
        self.observation_space = _without_mask(source)
        self._keys = keys_of(getattr(source, "observation_space", None))
        self._has_predict = callable(getattr(source, "predict", None))
        if isinstance(source, type) or not (self._has_predict or callable(source)):
            raise InputError(
                f"model = {shown(source)}: must be an object with Stable-Baselines3's predict, "
                "or a function from a batch of observations to actions"
            )
        self._own_parameters = _parameter_names(source.predict if self._has_predict else source)
        self.parameters = self._own_parameters | ({"action_masks"} if self._keys else set())
        self._normalize = _normalizer(source, normalize)

    def require_spaces(self, observations: spaces.Space[Any], actions: spaces.Space[Any]) -> None:
        for holder, who in ((self.source, "the model"), (self._normalize, "normalize")):
            theirs = _without_mask(holder)
            if theirs is not None and theirs.shape != observations.shape:
                raise InputError(
                    f"{who} does not fit this scenario: it takes observations of the shape {theirs.shape}, and the "
                    f"scenario's have {observations.shape}. Give the scenario that it was trained on"
                )
        if self.action_space is not None and self.action_space != actions:
            raise InputError(
                f"the model does not fit this scenario: its actions are {self.action_space}, and the scenario's are "
                f"{actions}. Give the scenario that it was trained on. If it saw a context, give that one to "
                "as_policy as context="
            )

    def __call__(self, observations: Any, **masks: Any) -> Any:
        if self._keys:
            observations = dict(zip(self._keys, (observations, masks["action_masks"]), strict=True))
            masks = {name: mask for name, mask in masks.items() if name in self._own_parameters}
        if self._normalize is not None:
            observations = self._normalize.normalize_obs(observations)
        if not self._has_predict:
            return self.source(observations, **masks)
        answer = self.source.predict(observations, deterministic=True, **masks)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(f"the model's predict returned {shown(answer)}: it must return (actions, state)")
        if answer[1] is not None:
            raise InputError("the model is recurrent, and a policy is asked about states without their history")
        return answer[0]


def _without_mask(holder: Any) -> Any:
    """Its observation space, if it has one, as it was before `MaskedObservation`."""
    space: Any = getattr(holder, "observation_space", None)
    return space[keys[0]] if (keys := keys_of(space)) else space


def _parameter_names(function: Any) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return set()


def _normalizer(model: Any, given: Any) -> Any:
    if given is not None:
        if not callable(getattr(given, "normalize_obs", None)):
            raise InputError(f"normalize = {shown(given)}: must be a VecNormalize, as from VecNormalize.load")
        return given
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    own = model.get_vec_normalize_env()
    # A saved model leaves out its statistics. An on-policy one keeps this trace of having had some.
    if own is None and hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None:
        warnings.warn(
            "this model was trained under VecNormalize, and has lost its statistics. If they scaled its "
            "observations, pass them as normalize=VecNormalize.load(...)",
            ResultWarning,
            stacklevel=4,
        )
    return own
