# Two budgets on two targets, with two seeds each, on the bundled sample.
# Run it with: trimtab sweep examples/sweep.yaml
space: mbconv
search-epochs: 1
epochs: 1

targets: [cpu, wasm]
budgets: [40%, 70%]
strategies: [proxyless]
seeds: [0, 1]
