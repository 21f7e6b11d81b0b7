# Björnson and Sanguinetti (2020), Fig. 2a: cell-free against small cells and cellular massive MIMO.
output: outputs/cells
methods: auto
users: all
store: {per_user: true}
network: {kind: own, function: examples.gallery.cells.drop}
link: uplink
bandwidth_hz: 20e6
noise_figure_db: 5
pilots: {count: 10, assignment: examples.gallery.cells.rank_in_cell}
sweep:
  K: 40
  precoder: mmse
  realizations: 20
  scheme:
    central: {bound: estimated}
    local with LSFD: {bound: hardening, processing: local}
    local: {bound: hardening, processing: local, lsfd: none}
    small cells: {bound: estimated, serving: examples.gallery.cells.best_rate}
    cellular: {bound: estimated, serving: 1, own.cellular: true}
