// Delta-Rice encoder for the taps [1, -1]: one sample in on every clock, 32-bit words out.
//
// Mark each waveform's last sample with s_axis_tlast. Its last word comes with m_axis_tlast, and
// m_axis_tuser is then the segment's word count. Only back-pressure ever lowers s_axis_tready.

`default_nettype none

module deltarice_encoder #(
    parameter integer M = 8  // the Rice parameter: a power of two, 1 to 32768
) (
    input  wire        clk,
    input  wire        rst,  // synchronous
    input  wire [15:0] s_axis_tdata,
    input  wire        s_axis_tlast,
    input  wire        s_axis_tvalid,
    output wire        s_axis_tready,
    output reg  [31:0] m_axis_tdata,
    output reg  [31:0] m_axis_tuser,  // this segment's words so far, with this one
    output reg         m_axis_tlast,
    output reg         m_axis_tvalid,
    input  wire        m_axis_tready
);
  localparam integer K = $clog2(M);
  localparam [4:0] SHORTEST = K[4:0] + 5'd1;
  localparam [15:0] MARKER = M[15:0];

  generate
    if (M < 1 || M > 32768 || M != 1 << K) begin : bad_parameter
      // No such module exists, so every tool stops here and prints its name.
      M_must_be_a_power_of_two_from_1_to_32768 stop ();
    end
  endgenerate

  // The whole pipeline moves, or none of it.
  wire advance = !m_axis_tvalid || m_axis_tready;
  assign s_axis_tready = advance && !rst;

  // Bit n of each belongs to the output of stage n.
  reg [4:1] valid, last;
  always @(posedge clk)
    if (rst) valid <= 0;
    else if (advance) begin
      valid <= {valid[3:1], s_axis_tvalid};
      last  <= {last[3:1], s_axis_tlast};
    end

  // Stage 1: the difference.
  reg [15:0] previous, residual;
  always @(posedge clk)
    if (rst) previous <= 0;
    else if (advance && s_axis_tvalid) begin
      residual <= s_axis_tdata - previous;
      previous <= s_axis_tlast ? 16'd0 : s_axis_tdata;
    end

  // Stage 2: the code, without its leading zeros, and its length with them.
  wire [15:0] zigzag = {residual[14:0], 1'b0} ^ {16{residual[15]}};
  wire [15:0] quotient = zigzag >> K;
  wire escape = |quotient[15:3];
  reg [16:0] code;
  reg [4:0] length;
  always @(posedge clk)
    if (advance) begin
      code   <= escape ? {1'b1, zigzag} : {1'b0, MARKER | (zigzag & (MARKER - 16'd1))};
      length <= escape ? 5'd25 : SHORTEST + {2'd0, quotient[2:0]};
    end

  // Stage 3: where the code ends, counted from the top of the word in which it starts.
  reg [4:0] fill;
  reg [5:0] code_end;
  reg [16:0] placed_code;
  wire [5:0] next_end = {1'b0, fill} + {1'b0, length};
  always @(posedge clk)
    if (rst) fill <= 0;
    else if (advance && valid[2]) begin
      fill        <= last[2] ? 5'd0 : next_end[4:0];
      code_end    <= next_end;
      placed_code <= code;
    end

  // Stage 4: the code in its place within that word and the next.
  reg [55:0] bits;
  reg fills_word, ends_word;
  always @(posedge clk)
    if (advance) begin
      bits       <= {39'd0, placed_code} << (6'd56 - code_end);
      fills_word <= code_end[5];
      ends_word  <= code_end == 6'd32;
    end

  // Stage 5: words. A waveform's padded last word waits here for one clock. That never costs a
  // stall, because the next waveform's first code is too short to fill a word in that clock.
  reg [31:0] partial;
  reg flush, starts_segment;
  wire emits_full = valid[4] && fills_word;
  wire [31:0] merged = (flush ? 32'd0 : partial) | (valid[4] ? bits[55:24] : 32'd0);
  wire emits_last = flush || (valid[4] && last[4] && ends_word);
  always @(posedge clk)
    if (rst) begin
      partial        <= 0;
      flush          <= 0;
      starts_segment <= 1;
      m_axis_tvalid  <= 0;
    end else if (advance) begin
      partial       <= emits_full ? {bits[23:0], 8'd0} : merged;
      flush         <= valid[4] && last[4] && !ends_word;
      m_axis_tvalid <= flush || emits_full;
      m_axis_tdata  <= flush ? partial : merged;
      m_axis_tlast  <= emits_last;
      if (flush || emits_full) begin
        m_axis_tuser   <= starts_segment ? 32'd1 : m_axis_tuser + 32'd1;
        starts_segment <= emits_last;
      end
    end
endmodule

`default_nettype wire
