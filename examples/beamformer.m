% A complex matrix there and back, as JSON and as bytes: octave examples/beamformer.m
% It is tested under Octave. MATLAB is untried, and its webwrite decodes JSON by itself.

base = getenv("WIDECOV_URL");
if isempty(base)
  base = "http://127.0.0.1:8000";
end
url = [base "/v1/estimate"];

% Six snapshots of eight sensors, in rows: one interferer at 30 degrees, and noise.
n = 6;
p = 8;
randn("state", 1);
wave = exp(1i * pi * sind(30) * (0:p - 1));
X = 10 * complex(randn(n, 1), randn(n, 1)) * wave + complex(randn(n, p), randn(n, p));

% R is E[x x'] for a column x, so it resembles X.' * conj(X) / n. cov(X) is its conjugate.
parts = jsonencode(struct("real", real(X), "imag", imag(X)));
reply = jsondecode(webwrite(url, "data", parts, "method", "blend", "center", "false"));
from_json = complex(reply.covariance.real, reply.covariance.imag);

% Bytes keep every digit. With order=F they run down the columns, as X(:) does.
pairs = [real(X(:)), imag(X(:))].';
bytes = webwrite(url, "data", char(typecast(pairs(:).', "uint8")), ...
                 "shape", sprintf("%d,%d", n, p), "dtype", "complex128", "order", "F", ...
                 "method", "blend", "center", "false", "format", "raw");
numbers = typecast(uint8(bytes), "double");
R = reshape(complex(numbers(1:2:end), numbers(2:2:end)), p, p);
assert(norm(R - from_json) < 1e-6 * norm(R));

beam = R \ ones(p, 1);
beam = beam / sum(beam);
printf("The interferer is %.0f dB down.\n", -20 * log10(abs(beam' * wave.')));
