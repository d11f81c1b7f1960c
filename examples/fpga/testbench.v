// Feeds the encoder from samples.hex ("last sample" on each line) and prints "last count word" for
// each word, then "stalls N": the clocks on which a sample had to wait.
// +idle=P and +busy=P are the percentages of clocks on which the source and the sink pause.

module testbench;
  parameter integer M = 8;

  reg clk = 0, rst = 1, in_valid = 0, in_last = 0, out_ready = 0;
  reg [15:0] sample = 0;
  wire in_ready, out_valid, out_last;
  wire [31:0] word, count;

  deltarice_encoder #(.M(M)) encoder (
      .clk(clk), .rst(rst),
      .s_axis_tdata(sample), .s_axis_tlast(in_last),
      .s_axis_tvalid(in_valid), .s_axis_tready(in_ready),
      .m_axis_tdata(word), .m_axis_tuser(count), .m_axis_tlast(out_last),
      .m_axis_tvalid(out_valid), .m_axis_tready(out_ready)
  );

  integer file, idle = 0, busy = 0, seed = 1, stalls = 0, quiet = 0;
  reg exhausted = 0, was_held = 0, next_last;
  reg [15:0] next_sample;
  reg [65:0] held;

  always #1 clk = !clk;

  initial begin
    if (!$value$plusargs("idle=%d", idle) || !$value$plusargs("busy=%d", busy))
      $fatal(1, "give +idle and +busy");
    file = $fopen("samples.hex", "r");
    #4 rst = 0;
  end

  // The source. While it pauses, its other signals are noise.
  always @(posedge clk)
    if (!rst && in_valid && !in_ready) stalls <= stalls + 1;
    else if (!rst) begin
      {in_valid, in_last, sample} <= $random(seed) & 17'h1FFFF;
      if (!exhausted && $unsigned($random(seed)) % 100 >= idle) begin
        if ($fscanf(file, "%h %h", next_last, next_sample) == 2)
          {in_valid, in_last, sample} <= {1'b1, next_last, next_sample};
        else exhausted <= 1;
      end
    end

  // The sink, which also checks that an offered word stays until it is taken.
  always @(posedge clk)
    if (!rst) begin
      if (was_held && held !== {out_valid, out_last, count, word}) $fatal(1, "a word changed");
      was_held <= out_valid && !out_ready;
      held <= {out_valid, out_last, count, word};
      if (out_valid && out_ready) $display("%h %h %h", out_last, count, word);
      out_ready <= $unsigned($random(seed)) % 100 >= busy;

      quiet <= exhausted && !out_valid ? quiet + 1 : 0;
      if (quiet == 16) begin
        $display("stalls %0d", stalls);
        $finish(0);
      end
    end
endmodule
