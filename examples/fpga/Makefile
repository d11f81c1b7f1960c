# Logic use and clock estimate on a Lattice iCE40 HX8K (CT256): make -C examples/fpga [M=8]

M ?= 8
OUT := ../../target/fpga

.PHONY: estimate
estimate:
	@mkdir -p $(OUT)
	yosys -q -p "read_verilog deltarice_encoder.v; chparam -set M $(M) deltarice_encoder; \
	    synth_ice40 -top deltarice_encoder -json $(OUT)/encoder.json"
	nextpnr-ice40 --quiet --hx8k --package ct256 --seed 1 --json $(OUT)/encoder.json \
	    --log $(OUT)/nextpnr.log
	@grep -m 1 'ICESTORM_LC:' $(OUT)/nextpnr.log
	@grep 'Max frequency' $(OUT)/nextpnr.log | tail -n 1
