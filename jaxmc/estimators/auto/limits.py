"""Every limit at which `auto` decides. Powers are shares of the pilots' power."""

# In standard deviations: what chance explains.
CHANCE = 3.0
# The same for the tests of a residual, which are several and have heavier tails. A false alarm
# costs no accuracy, but thirty times the time.
NOISE_LIKE = 4.0
# Paths this many times over the detection threshold are all there is: scattering would leave
# paths of every strength down to that threshold.
STRONG_PATH = 8.0
# Degrees of freedom per pilot. Past this, a path fit is imitating clusters.
MOST_LOAD = 0.25
# Under this load, and under this NMSE, a faint path that was missed matters little.
FEW_PATHS, WELL_KNOWN = 0.02, 0.05
# A fit that leaves less than this has explained most of the pilots.
MOSTLY_EXPLAINED = 0.2
# On a large link with ranges or squint, where the posterior is dear, paths stand however faint
# they are, if they leave no more than this many times the stated noise.
NEAR_NOISE = 1.5

# In dB: the network's estimate stands unless the gate foresees a gain from the other routes,
# beyond what their time is worth. That price is set where the gate is trained.
GATE_DB = 0.3

# Single precision blurs powers under this one.
PRECISION = 8e-5
# A stated noise under this one is more likely a stand-in for none than a measurement.
NOMINAL_NOISE = 1e-5
# A residual this many times the noise, and over this power, is mostly the model's own error.
MODEL_LIMITED, RESOLVED = 2.5, 0.03
# Standard deviations by which gains on the elements must explain the residual, for a fit of them,
# and on entries the share of it. Clusters let gains explain a little.
ELEMENT_ERRORS, EXPLAINED_BY_GAINS = 4.5, 0.2
# A held-out residual of this power or more means that no model predicts the pilots.
UNEXPLAINED = 0.8

# In multiples of the posterior's error on a grid: what a few paths leave beside their own modes,
# and the distance past which a path fit has taken other aliases.
FAINT_MODES, APART = 0.5, 10.0
# Above this NMSE the scattering around a strong path is lost in the error, and looks like none.
SCATTERING_SHOWS = 0.02
# A grid is searched for paths if this many modes explain it. Past this many entries times gains of
# a path, the search takes seconds where the posterior takes a tenth of one.
FEW_MODES, LARGEST_PATH_SEARCH = 5, 2**17

# In nats: with this much evidence, weighing a model against zero would change nothing.
BEYOND_DOUBT = 60.0

# Past this many atoms, the posterior of a uniform link takes minutes, and the network stands in.
LARGEST_POSTERIOR = 2**20

# In nats beyond chance. Residuals of real channels have far heavier tails than noise.
OUTLIER, DEAD = 22.0, 25.0
# The same once one outlier was found, since they seldom come alone.
FURTHER_OUTLIER = 9.0
# In nats for a value and in standard deviations for an antenna: enough to look more closely.
SUSPECT = 6.0
# Shares of the values, and of the antennas or beams, past which the model is at fault instead.
MOST_OUTLIERS, MOST_DEAD = 0.15, 0.25
# A tone's power over the median, and the median over its power, at which no channel is on it.
LOUD_TONE, QUIET_TONE = 20.0, 8.0
# In nats: how much likelier a run of quiet tones must be as noise than as a fade.
NULL_TONES = 11.0
# The share of a band's tones past which they are not the exception.
MOST_NULL = 0.6
# With fewer values, none can contradict another.
FEWEST_VALUES = 24
# Each repair uncovers smaller faults. Through beams it also improves the values that stand in.
MOST_REPAIRS = 6
# Under this NMSE in dB, values that tie are a noiseless channel's own, and no converter's.
EXACT_DB = -45.0
# The share of the error under which another fit of a converter's intervals gains nothing.
SETTLED = 0.1
# The noise that is found, over the stated one, beyond which that was wrong.
WRONG_NOISE = 0.3, 3.2
# Scattering passes for noise in an estimate that is poorer than this, in dB.
RECOVERED_DB = -8.0
