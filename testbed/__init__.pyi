from .config import Config as Config
from .config import load_config as load_config
from .errors import InputError as InputError
from .errors import RunError as RunError
from .results import FrameResult as FrameResult
from .running import run as run
