from .commands.calculate import calculate as calculate
from .commands.compare import compare as compare
from .commands.devices import emulate as emulate
from .commands.devices import serve_node as serve_node
from .commands.devices import silence as silence
from .commands.doctor import doctor as doctor
from .commands.monitor import monitor as monitor
from .commands.replay import replay as replay
from .commands.run import Observation as Observation
from .commands.run import run as run
from .commands.send import send as send
from .commands.sweep import sweep as sweep
from .commands.sweep.folder import load_sweep as load_sweep
from .config.bench import write_starter as write_starter
from .config.scheme_file import read_scheme as read_scheme
from .config.scheme_file import scheme_json as scheme_json
from .errors import InputError as InputError
from .errors import RunError as RunError
from .protocol.link import make_keys as make_keys
from .report.run import Run as Run
from .report.run import load_run as load_run
from .storage.recordings import symbol_modes as symbol_modes

__version__: str
