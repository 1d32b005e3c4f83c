"use client";
import { type ReactNode, useState } from "react";
import { PaidOnly } from "@/gate";
import { supabase } from "@/supabase";

export default function ReportPage(): ReactNode {
  const [report, setReport] = useState("");
  async function load(): Promise<void> {
    const { data } = await supabase.auth.getSession();
    const reply = await fetch("/api/report", { headers: { Authorization: `Bearer ${data.session?.access_token}` } });
    setReport(await reply.text());
  }
  return (
    <PaidOnly>
      <button onClick={load}>Load the report</button>
      <p>{report}</p>
    </PaidOnly>
  );
}
