% Works out power_flow.csv and loadability.csv again with MATPOWER, for the cases that they list.
%
%   octave make_figures.m MATPOWER_FOLDER OUTPUT_FOLDER [MOST_BUSES]
%
% `make figures` runs it on the MATPOWER of the `matpower` package. It uses the legacy core:
% with Q limits, the newer one finds no solution for case6470rte.

1;

function [comments, rows] = read_rows(name)
  lines = strsplit(strtrim(fileread(fullfile(fileparts(mfilename('fullpath')), name))), "\n");
  header = find(~strncmp(lines, '#', 1), 1);
  comments = lines(1:header);
  rows = cellfun(@(line) strsplit(line, ','), lines(header + 1:end), 'UniformOutput', false);
end

function mpc = without_slack_q_limits(mpc)
  % MATPOWER would otherwise switch the slack to PQ and choose another.
  define_constants;
  at_slack = ismember(mpc.gen(:, GEN_BUS), mpc.bus(mpc.bus(:, BUS_TYPE) == REF, BUS_I));
  mpc.gen(at_slack, QMAX) = Inf;
  mpc.gen(at_slack, QMIN) = -Inf;
end

function line = power_flow(name, q_limits)
  define_constants;
  mpc = loadcase(name);
  if q_limits
    mpc = without_slack_q_limits(mpc);
  end
  options = mpoption('verbose', 0, 'out.all', 0, 'pf.tol', 1e-9, 'pf.nr.max_it', 30, ...
                     'pf.enforce_q_lims', q_limits, 'exp.use_legacy_core', 1);
  solved = runpf(mpc, options);
  vm = solved.bus(solved.bus(:, BUS_TYPE) ~= NONE, VM);
  loss = sum(solved.branch(:, PF) + solved.branch(:, PT));
  line = sprintf('%s,%d,%d,%d,%.7f,%.8f,%.8f,%.8f', name, rows(mpc.bus), q_limits, ...
                 solved.success, loss, min(vm), max(vm), mean(vm));
end

function margin = loadability(name, load_scale, direction, q_limits)
  define_constants;
  base = loadcase(name);
  base.bus(:, [PD QD]) *= load_scale;
  if q_limits
    base = without_slack_q_limits(base);
  end
  target = base;
  if isempty(number = sscanf(direction, 'bus %d'))
    target.bus(:, [PD QD]) *= 2;
    target.gen(:, PG) *= 2;
  elseif isempty(strfind(direction, 'P only'))
    target.bus(base.bus(:, BUS_I) == number, [PD QD]) *= 2;
  else
    target.bus(base.bus(:, BUS_I) == number, PD) *= 2;
  end
  options = mpoption('verbose', 0, 'out.all', 0, 'cpf.stop_at', 'NOSE', 'cpf.step', 0.02, ...
                     'cpf.enforce_q_lims', q_limits, 'exp.use_legacy_core', 1);
  solved = runcpf(base, target, options);
  margin = solved.cpf.max_lam * sum(target.bus(:, PD) - base.bus(:, PD));
end

function write_lines(path, lines)
  file = fopen(path, 'w');
  fprintf(file, '%s\n', lines{:});
  fclose(file);
end

given = argv();
for part = {'lib', 'data', 'mips/lib', 'mp-opt-model/lib', 'mptest/lib'}
  addpath(fullfile(given{1}, part{1}));
end
most_buses = Inf;
if numel(given) > 2
  most_buses = str2double(given{3});
end

[lines, listed] = read_rows('power_flow.csv');
for row = listed
  if str2double(row{1}{2}) <= most_buses
    lines{end + 1} = power_flow(row{1}{1}, str2double(row{1}{3}));
  end
end
write_lines(fullfile(given{2}, 'power_flow.csv'), lines);

[lines, listed] = read_rows('loadability.csv');
for row = listed
  [name, scale, direction, q_limits] = row{1}{1:4};
  margin = loadability(name, str2double(scale), direction, str2double(q_limits));
  lines{end + 1} = sprintf('%s,%s,%s,%s,%.4f', name, scale, direction, q_limits, margin);
end
write_lines(fullfile(given{2}, 'loadability.csv'), lines);
