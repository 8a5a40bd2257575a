// Optimise two snapshots of a grid, with no Python: node snapshots.js STUDY.json [HOST:PORT]
// STUDY.json comes from `varflow study export`. In the second snapshot, a generator has tripped.
import { readFileSync } from "node:fs";
import { randomUUID } from "node:crypto";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [studyFile, address = "127.0.0.1:50052"] = process.argv.slice(2);

const definition = protoLoader.loadSync("varflow_api/v1/optimizer.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  keepCase: true, // Without this, fields such as p_mw are dropped in silence.
  defaults: true, // A setting of 0, or a false, is otherwise undefined.
  enums: String,
  longs: Number,
});
const { OptimizerService } = grpc.loadPackageDefinition(definition).varflow_api.v1;
const optimizer = new OptimizerService(address, grpc.credentials.createInsecure(), {
  "grpc.max_receive_message_length": 256 << 20,
  "grpc.enable_http_proxy": 0,
});
const submitJob = promisify(optimizer.SubmitJob.bind(optimizer));

async function optimise(study, label) {
  const request = { study, label, request_id: randomUUID(), options: { time_limit_s: 30 } };
  let { job } = await submitJob(request);
  for await (const update of optimizer.WatchJob({ job_id: job.job_id })) job = update.job;
  if (!job.result) throw new Error(`${job.state}: ${job.error}`);

  const { before, after, moves, skipped } = job.result;
  const losses = `${before.loss_mw.toFixed(4)} -> ${after.loss_mw.toFixed(4)} MW`;
  console.log(`${job.label}: ${losses}, feasible: ${after.feasible}`);
  for (const { name, reason } of skipped) console.log(`  skipped ${name}: ${reason}`);
  for (const move of moves) console.log(`  set ${move.name} to ${move.after}`);
}

const study = JSON.parse(readFileSync(studyFile, "utf8"));
study.skip_out_of_service = true;
try {
  await optimise(study, "10:00");
  // From one snapshot to the next, change only the fields that differ.
  study.grid.generators.at(-1).out_of_service = true;
  study.load_scale = 1.02;
  await optimise(study, "10:05");
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  optimizer.close();
}
