from .plots import plot_gains as plot_gains
from .plots import plot_graph as plot_graph
from .plots import plot_ladder as plot_ladder
from .plots import plot_margin as plot_margin
from .plots import plot_residuals as plot_residuals
from .plots import plot_surface as plot_surface
